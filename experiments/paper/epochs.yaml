# The attack with more epochs. All other settings, and their sources, are in adversarial.yaml.
name: epochs
testbed: sim
protocols: [racs, raft, multi-paxos]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload:
  rate: [100k, 250k, 1M, 2.5M]
warmup: 2s
duration: 60s
drain: 5s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 1s}
sweep:
  faults.0.epoch: [250ms, 1s, 2s]
safety: {max_operations: 100k, read_back: 1s}
sim: {max_rate: 2k}
ec2: {instance_type: t2.xlarge}

x-authors: &authors
  workload.rate: [25k, 250k]
  workload.batch_size: 50
  workload.batch_time: 1ms
  workload.max_open_batches: 1000
  workload.timeout: 5s
  tuning.batch_size: 150k
  tuning.block_bytes: 4MiB
  tuning.view_timeout: 300ms
  tuning.fallback_blocks: 2
  sim.cpu.command: 1us
x-sleep: &sleep {<<: *authors, faults.0.kind: pause, faults.0.delay: , faults.0.when_leading: 500ms}
cases:
  authors/racs: {<<: *sleep, protocols: [racs], tuning: {pipeline: 2, repropose: false}}
  authors/baselines:
    <<: *sleep
    protocols: [raft, multi-paxos]
    workload.timeout: 2s
    tuning: {pipeline: 1, pre_vote: false, check_quorum: false, resend: false}
  production: {}

figures:
  - name: epochs
    title: The attack with other epochs, offered 250k cmd/s
    caption: Beyond the paper, which gives no epoch.
    where: {rate: 250k}
    panels:
      - {kind: bars, title: authors, where: {case: [authors/racs, authors/baselines]}, x: &epoch {column: faults.0.epoch, label: Epoch}, y: {column: throughput}}
      - {kind: bars, title: production, where: {case: production}, x: *epoch, y: {column: throughput}}
