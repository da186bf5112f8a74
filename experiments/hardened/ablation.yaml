# What each change of the hardened RACS gains when it is switched on alone, in six situations.
testbed: sim
protocols: [racs-hardened]
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 200}
tuning: {handover: false, shared_votes: false, measured_timeout: false, siege: false, relay: false}
duration: 40s
drain: 15s
repeats: 3
sweep:
  faults:
    - []
    - [{kind: crash, target: leader}]
    - [{kind: delay, delay: 400ms, target: leader}]
    - [{kind: delay, delay: 500ms, target: random-minority, epoch: 5s}]
    - [{kind: pause, target: leader, epoch: 100ms}]
    - [{kind: partition, target: [0, 1, 3, 4], from: [0, 1, 3, 4]}]
cases:
  none: {}
  handover: {tuning.handover: true}
  shared votes: {tuning.shared_votes: true}
  measured timeout: {tuning.measured_timeout: true}
  siege: {tuning.siege: true}
  relay: {tuning.relay: true}
  all: {tuning: {handover: true, shared_votes: true, measured_timeout: true, siege: true, relay: true}}
