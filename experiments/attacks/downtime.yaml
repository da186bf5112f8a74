# Any link between replicas may be cut, so long as a majority stays joined, directly or through others.
#   racs attack experiments/attacks/downtime.yaml
testbed: sim
protocols: [racs, sadl-racs, raft, multi-paxos, epaxos-exec, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 200, conflicts: 2%, failover: 1s}
duration: 20s
drain: 10s
attack: {goal: downtime, victims: 5, kinds: [partition], connected: true, min_hold: 500ms}
