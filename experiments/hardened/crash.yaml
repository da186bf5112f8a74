# The leader dies as the window opens, so the median is that of the leader that follows.
testbed: sim
protocols: [racs-hardened, sadl-racs-hardened, racs, raft]
workload: {rate: 1k}
warmup: 10s
duration: 30s
faults:
  - {kind: crash, target: leader}
cases:
  asia: {regions: [tokyo, sydney, seoul, osaka, singapore]}
  # The policies were tuned on the first alone.
  atlantic: {replicas: 3, regions: [us-west-2, us-east-1, eu-west-1]}
  europe: {replicas: 7, regions: [eu-north-1, eu-west-1, eu-west-2, eu-west-3, eu-central-1, eu-south-1, eu-south-2]}
  world:
    replicas: 11
    regions: [sa-east-1, us-east-1, us-east-2, us-west-2, ca-central-1, eu-west-1, eu-central-1, ap-south-1, tokyo, singapore, sydney]
