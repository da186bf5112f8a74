# Every link between replicas is cut but those of Seoul, which is not the first leader. Seoul alone
# can reach a majority.
testbed: sim
protocols: [racs, raft, multi-paxos, epaxos-commit, epaxos-exec, sadl-racs, sadl-raft, sadl-multi-paxos, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 2k, conflicts: 2%}
duration: 20s
drain: 10s
tuning: {view_timeout: 450ms}
faults:
  - {kind: partition, target: [tokyo, sydney, osaka, singapore], from: [tokyo, sydney, osaka, singapore]}
