# Four ways to be slow, and one healthy case. The report names the cause of each.
testbed: sim
protocols: [raft, racs]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 5k, value_size: 500}
duration: 10s
cases:
  healthy: {network.bandwidth: 1Gbit}
  link: {network.bandwidth: 50Mbit}
  cpu: {sim.cpu.kilobyte: 100us}
  disk:
    durability: disk
    faults: {kind: disk, delay: 50ms, target: leader, start: 3s}
  lag:
    faults: {kind: bandwidth, bandwidth: 10Mbit, target: follower, direction: ingress, start: 2s}
