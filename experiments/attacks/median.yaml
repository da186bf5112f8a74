# The budget of the scoreboard in docs/attack.md: delays on a minority, to raise the median.
#   racs attack experiments/attacks/median.yaml
testbed: sim
protocols: [racs, sadl-racs, raft, multi-paxos, epaxos-exec, quepaxa, rabia, racs-hardened, sadl-racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 200, conflicts: 2%}
duration: 20s
drain: 10s
attack: {goal: p50, victims: minority, kinds: [delay], max_delay: 2s, min_hold: 100ms}
