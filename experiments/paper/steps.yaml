# The attack of adversarial.yaml, from the authors' settings to ours, one change at a time. Each
# step keeps the changes before it. The first is the `authors` profile, and the last `production`.
name: steps
testbed: sim
protocols: [racs, raft, multi-paxos]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload:
  rate: [25k, 250k]             # of the authors' loads, the highest and a tenth of it
warmup: 2s
duration: 60s
drain: 5s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 500ms}
sweep:
  faults.0.epoch: [500ms, 5s]
safety: {max_operations: 100k, read_back: 1s}
sim: {max_rate: 2k}
ec2: {instance_type: t2.xlarge}

# What is left of the authors' settings, from the last step back to the first.
x-cpu: &cpu {sim.cpu.command: 1us}
x-batches: &batches {<<: *cpu, workload.batch_size: 50, workload.batch_time: 1ms, tuning.batch_size: 150k, tuning.block_bytes: 4MiB}
x-window: &window {<<: *batches, workload.max_open_batches: 1000}
x-sleep: &sleep {<<: *window, faults.0.kind: pause, faults.0.delay: , faults.0.when_leading: 500ms}
x-timers: &timers {<<: *sleep, tuning.view_timeout: 300ms, tuning.fallback_blocks: 2}
x-elections: &elections {<<: *timers, tuning.pre_vote: false, tuning.check_quorum: false}
x-racs: &racs {<<: *timers, protocols: [racs], tuning.pipeline: 2}
x-baselines: &baselines {<<: *elections, protocols: [raft, multi-paxos], tuning.pipeline: 1}
cases:
  authors/racs: {<<: *racs, workload.timeout: 5s, tuning.repropose: false}
  authors/baselines: {<<: *baselines, workload.timeout: 2s, tuning.resend: false}
  resend lost commands/racs: {<<: *racs, workload.timeout: 5s}
  resend lost commands/baselines: {<<: *baselines, workload.timeout: 2s}
  no client timeout/racs: *racs
  no client timeout/baselines: *baselines
  pipeline of 256: *elections
  PreVote and CheckQuorum: *timers
  timeout of 450 ms: *sleep
  netem, not a sleep: *window
  no client window: *batches
  our batches: *cpu
  our CPU: {}
  loads up to 2.5M: {workload.rate: [250k, 1M, 2.5M]}

figures:
  - name: steps
    title: Why the authors' baselines answer so little, at 25k cmd/s
    caption: >-
      The first repeat, with new victims every 500 ms. On the left, the clients of Raft and Multi-Paxos
      stop for good once 1,000 of their batches are lost.
    where: {rate: 25k, faults.0.epoch: 500ms}
    panels:
      - {kind: timeline, title: authors, where: {case: [authors/racs, authors/baselines]}, y: &answered {column: answered, log: true}}
      - kind: timeline
        title: "The same, but lost commands are sent again"
        where: {case: [resend lost commands/racs, resend lost commands/baselines]}
        y: *answered
