# No fault: only 0.95, 2, 5 and 10 times the load that the links carry, with TCP's and IP's headers.
# A leader has one link for all its peers. Where every replica broadcasts, each has its own.
name: overload
testbed: sim
protocols: [racs, raft, multi-paxos]
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 20Mbit}
workload: {rate: 140, value_size: 4KiB, keys: 1000, reads: 0%, conflicts: 2%}
tuning: {batch_time: 5ms}
warmup: 5s
duration: 20s
drain: 0s
cases:
  large, leader of 3:
    replicas: 3
    workload.rate: [279, 587, 1470, 2940]
  large, all of 3:
    protocols: &all [sadl-racs, sadl-raft, sadl-multi-paxos, epaxos-commit, epaxos-exec]
    replicas: 3
    workload.rate: [837, 1760, 4400, 8810]
  large, leader of 5:
    replicas: 5
    workload.rate: [139, 294, 734, 1470]
  large, all of 5:
    protocols: *all
    replicas: 5
    workload.rate: [697, 1470, 3670, 7340]
  large, leader of 11:
    replicas: 11
    workload.rate: [55.8, 117, 294, 587]
  large, all of 11:
    protocols: *all
    replicas: 11
    workload.rate: [614, 1290, 3230, 6460]
  small, leader of 3:
    replicas: 3
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [33.7k, 71k, 177k, 355k]
  small, all of 3:
    protocols: *all
    replicas: 3
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [101k, 213k, 532k, 1060k]
  small, leader of 5:
    replicas: 5
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [16.9k, 35.5k, 88.7k, 177k]
  small, all of 5:
    protocols: *all
    replicas: 5
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [84.3k, 177k, 444k, 887k]
  small, leader of 11:
    replicas: 11
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [6740, 14.2k, 35.5k, 71k]
  small, all of 11:
    protocols: *all
    replicas: 11
    workload.value_size: 8
    network.bandwidth: 10Mbit
    workload.rate: [74.2k, 156k, 390k, 781k]
