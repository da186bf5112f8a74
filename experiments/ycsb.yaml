# The highest rate of each YCSB workload under a bandwidth cap, with reads in the log and by ReadIndex.
testbed: sim
protocols: [racs, raft, multi-paxos]
network: {bandwidth: 100Mbit}
workload:
  keys: 10k
  saturate: {p50: 50ms, from: 4k}
duration: 4s
sweep:
  workload.preset: [ycsb-a, ycsb-b, ycsb-c, ycsb-f]
  tuning.reads: [log, index]
figures:
  - name: ycsb
    panels:
      - {kind: bars, x: {column: workload.preset}, y: {column: throughput}}
