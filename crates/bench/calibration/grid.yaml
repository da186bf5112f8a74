# The cells on which `racs-bench calibrate` holds the model of TCP against the kernel's.
protocols: [racs, raft]
regions: [tokyo, sydney, seoul, osaka, singapore]
tuning: {batch_time: 5ms}
workload: {rate: 10k}
warmup: 3s
duration: 20s
drain: 15s
cases:
  calm:
    duration: 10s
  loss:
    faults: [{kind: loss, loss: 1%, target: all}]
  attack-500ms:
    workload.rate: [10k, 50k]
    faults: [{kind: delay, delay: 500ms, target: random-minority, epoch: 500ms}]
  attack-5s:
    workload.rate: [10k, 50k]
    faults: [{kind: delay, delay: 500ms, target: random-minority, epoch: 5s}]
