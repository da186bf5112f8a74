# No fault: only 2, 5 and 10 times the load that the links carry. One link carries 147 such commands
# a second to four peers, headers included. Where every replica broadcasts, there are five links.
name: overload
testbed: sim
protocols: [racs, raft, multi-paxos]
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 20Mbit}
workload: {rate: [294, 735, 1470], value_size: 4KiB, keys: 1000, reads: 0%}
tuning: {batch_time: 5ms}
warmup: 3s
duration: 30s
drain: 0s
cases:
  one link: {}
  five links:
    protocols: [sadl-racs, sadl-raft, sadl-multi-paxos, epaxos-commit, epaxos-exec]
    workload.rate: [1470, 3675, 7350]
