# The highest rate with no faults, with the paper's links.
testbed: sim
protocols: [racs-hardened, racs, sadl-racs-hardened, sadl-racs]
network: {bandwidth: 750Mbit}
workload:
  saturate: {p50: 600ms, from: 500k}
tuning: {batch_time: 5ms}
warmup: 30s
duration: 4s
drain: 1s
safety: {max_operations: 10k, read_back: 1s}
sim: {max_rate: 2k}
cases:
  asia: {regions: [tokyo, sydney, seoul, osaka, singapore]}
  # The policies were tuned on the first alone.
  atlantic: {replicas: 3, regions: [us-west-2, us-east-1, eu-west-1]}
  europe: {replicas: 7, regions: [eu-north-1, eu-west-1, eu-west-2, eu-west-3, eu-central-1, eu-south-1, eu-south-2]}
  world:
    replicas: 11
    regions: [sa-east-1, us-east-1, us-east-2, us-west-2, ca-central-1, eu-west-1, eu-central-1, ap-south-1, tokyo, singapore, sydney]
