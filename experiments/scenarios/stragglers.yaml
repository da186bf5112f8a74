# Osaka and Seoul, which make the nearest majority of the leader in Tokyo, answer their peers late.
testbed: sim
protocols: [racs, raft, multi-paxos, epaxos-commit, epaxos-exec, sadl-racs, sadl-raft, sadl-multi-paxos, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 2k, conflicts: 2%}
duration: 20s
drain: 10s
tuning: {view_timeout: 450ms}
faults:
  - {kind: delay, delay: 200ms, jitter: 50ms, target: [osaka, seoul], scope: peers}
