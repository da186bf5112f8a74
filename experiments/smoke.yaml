# The paper's attack in miniature: five replicas, spaced as five AWS regions are. Every 3 seconds
# a new random minority gets 500 ms of extra delay on all that it sends.
name: smoke
protocols: [racs, raft]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
workload:
  rate: 5k
warmup: 1s
duration: 12s
drain: 5s
tuning: {view_timeout: 450ms}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 3s}
expect: {answered: 99%}
