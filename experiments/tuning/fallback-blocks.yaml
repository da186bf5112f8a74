# Does tuning k, the length of a RACS fallback chain, help? Each fixed k beside `auto`, three ways.
name: fallback-blocks
testbed: sim
protocols: racs
regions: [tokyo, sydney, seoul, osaka, singapore]
workload: {rate: 1k}
duration: 120s
drain: 30s
repeats: 5
tuning: {batch_time: 20ms}
sweep:
  tuning.fallback_blocks: [auto, 2, 4, 8, 16]
cases:
  # The attacker finds each new leader at once, so that every view ends in a fallback.
  light-attack:
    faults: &attack
      - {kind: delay, delay: 1s, target: leader, epoch: 100ms}
  # A fallback block holds 1,000 commands here.
  full-blocks:
    faults: *attack
    workload.rate: 2500
    tuning: {pipeline: 10, batch_size: 100}
  rare-hiccups:
    faults:
      - {kind: pause, target: leader, start: 20s, duration: 1s}
      - {kind: pause, target: leader, start: 60s, duration: 1s}
      - {kind: pause, target: leader, start: 100s, duration: 1s}
