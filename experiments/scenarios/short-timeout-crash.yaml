# The timeout is shorter than the round trip to any majority, and the leader is killed 5 s into the
# window. So the next one must be chosen under that timeout.
testbed: sim
protocols: [racs, raft, multi-paxos, epaxos-commit, epaxos-exec, sadl-racs, sadl-raft, sadl-multi-paxos, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 2k, conflicts: 2%}
duration: 20s
drain: 10s
tuning: {view_timeout: 10ms}
faults:
  - {kind: crash, target: leader, start: 5s}
