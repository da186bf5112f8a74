# The paper's attack on the hardened pair and on the others, in four clusters.
testbed: sim
protocols: [racs-hardened, sadl-racs-hardened, racs, raft, multi-paxos, quepaxa, epaxos-exec]
workload: {rate: 1k, conflicts: 2%}
tuning: {batch_time: 5ms}
warmup: 10s
duration: 60s
repeats: 3
safety: {max_operations: 10k}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 5s}
sweep:
  faults.0.epoch: [5s, 500ms]
cases:
  asia: {regions: [tokyo, sydney, seoul, osaka, singapore]}
  # The policies were tuned on the first alone.
  atlantic: {replicas: 3, regions: [us-west-2, us-east-1, eu-west-1]}
  europe: {replicas: 7, regions: [eu-north-1, eu-west-1, eu-west-2, eu-west-3, eu-central-1, eu-south-1, eu-south-2]}
  world:
    replicas: 11
    regions: [sa-east-1, us-east-1, us-east-2, us-west-2, ca-central-1, eu-west-1, eu-central-1, ap-south-1, tokyo, singapore, sydney]
    tuning.hedging_delay: 1s    # with `auto`, QuePaxa's hedges swamp each other here
