# A gate for CI: the leader crashes on a LAN, and each protocol must soon be back. docs/gate.yml runs it.
testbed: sim
protocols: [racs, raft]
workload: {rate: 2k}
duration: 10s
repeats: 3
faults: {kind: crash, target: leader, start: 3s}
expect: {answered: 99%, downtime: 2s, recovery: 3s, view_changes: 2}
