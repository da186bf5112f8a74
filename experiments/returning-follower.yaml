# A follower comes back to 200 MB of state, over a link that needs 16 s for those bytes alone.
name: returning-follower
testbed: sim
protocols: [racs, raft, multi-paxos, sadl-racs, epaxos-exec]
replicas: 3
durability: disk
network: {bandwidth: 100Mbit}
workload: {rate: 100, value_size: 8KiB, keys: 1M, reads: 0%}
warmup: 0s
duration: 285s
drain: 1s
faults:
  - {kind: crash, target: [2], start: 1s, duration: 249s}
cases:
  lan: {}
  wan: {regions: [tokyo, seoul, singapore]}
