# Downtime under the paper's attack at a light load, and the time to recover once the attack ends.
# All other settings, and their sources, are in adversarial.yaml.
name: recovery
testbed: sim
protocols: [racs, raft, multi-paxos, sadl-racs, epaxos-exec]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload: {rate: 10k, conflicts: 2%}
warmup: 2s
duration: 36s
drain: 10s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 500ms, duration: 30s}
sweep:
  faults.0.epoch: [500ms, 5s]
safety: {max_operations: 100k, read_back: 1s}
sim: {max_rate: 5k}
ec2: {instance_type: t2.xlarge}

x-authors: &authors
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
  authors/sadl:
    <<: *authors
    protocols: [sadl-racs]
    workload.max_open_batches: 10k
    tuning: {pipeline: 1, sadl_window: 1, early_tips: false}
    faults.0.scope: peers
  production: {}

figures:
  - name: recovery
    title: 30 s of the attack at 10k cmd/s
    caption: The paper measured downtime and the time to recover, but does not show them.
    panels:
      - {kind: bars, title: "authors, time with no answer to anyone", where: {case: &theirs [authors/racs, authors/baselines, authors/sadl]}, x: &epoch {column: faults.0.epoch, label: Epoch}, y: &down {column: downtime_s}}
      - {kind: bars, title: "authors, after the attack", where: {case: *theirs}, x: *epoch, y: &recovery {column: recovery_s}}
      - {kind: bars, title: "production, time with no answer to anyone", where: {case: production}, x: *epoch, y: *down}
      - {kind: bars, title: "production, after the attack", where: {case: production}, x: *epoch, y: *recovery}
  - name: recovery-latency
    title: Latency in those runs, with our settings
    where: {case: production}
    panels:
      - {kind: percentiles, title: New victims every 500 ms, where: {faults.0.epoch: 500ms}}
      - {kind: percentiles, title: New victims every 5 s, where: {faults.0.epoch: 5s}}
