# The leader is killed 5 s into the window, and stays dead. Its client moves to another replica.
testbed: sim
protocols: [racs, raft, multi-paxos, epaxos-commit, epaxos-exec, sadl-racs, sadl-raft, sadl-multi-paxos, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 2k, conflicts: 2%}
duration: 20s
drain: 10s
tuning: {view_timeout: 450ms}
faults:
  - {kind: crash, target: leader, start: 5s}
