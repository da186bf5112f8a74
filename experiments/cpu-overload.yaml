# Offers about 1, 2, 5 and 10 times what two cores serve, with no cap on the links. Change the rates
# to suit your machine. The warm-up lets the clients' backlogs fill.
name: cpu-overload
protocols: [racs, raft, multi-paxos, sadl-racs]
workload: {rate: [5M, 10M, 25M, 50M]}
safety: {max_operations: 100k, read_back: 0s}
warmup: 4s
duration: 2s
drain: 0s
repeats: 3
cases:
  log: {}
  epaxos:
    protocols: [epaxos-exec]
    workload.rate: [2M, 4M, 10M, 20M]
    workload.conflicts: 2%
