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
x-sleep: &sleep {<<: *cpu, faults.0.kind: pause, faults.0.delay: , faults.0.when_leading: 500ms}
x-timers: &timers {<<: *sleep, tuning.view_timeout: 300ms, tuning.fallback_blocks: 2}
x-elections: &elections {<<: *timers, tuning.pre_vote: false, tuning.check_quorum: false}
x-racs: &racs {<<: *timers, protocols: [racs], tuning.pipeline: 2}
x-baselines: &baselines {<<: *elections, protocols: [raft, multi-paxos], tuning.pipeline: 1}
x-blocks: &blocks {tuning.batch_size: 150k, tuning.block_bytes: 4MiB}
x-batches: &batches {<<: *blocks, workload.batch_size: 50, workload.batch_time: 1ms}
x-window: &window {<<: *batches, workload.max_open_batches: 1000}
cases:
  authors/racs: {<<: [*racs, *window], workload.timeout: 5s, tuning.repropose: false}
  authors/baselines: {<<: [*baselines, *window], workload.timeout: 2s, tuning.resend: false}
  lose no command/racs: {<<: [*racs, *window], workload.timeout: 5s}
  lose no command/baselines: {<<: [*baselines, *window], workload.timeout: 2s}
  no client timeout/racs: {<<: [*racs, *window]}
  no client timeout/baselines: {<<: [*baselines, *window]}
  no client window/racs: {<<: [*racs, *batches]}
  no client window/baselines: {<<: [*baselines, *batches]}
  pipeline of 256: {<<: [*elections, *batches]}
  our batches: *elections
  PreVote and CheckQuorum: *timers
  our timers: *sleep
  netem for the sleep: *cpu
  our CPU: {}
  loads up to 2.5M: {workload.rate: [250k, 1M, 2.5M]}

figures:
  - name: steps
    title: Why the authors' protocols answer so little, at 25k cmd/s
    caption: >-
      The first repeat, with new victims every 500 ms. In the upper row, commands are lost when the leader
      changes, and a client stops for good once 1,000 of its batches are.
    where: {rate: 25k, faults.0.epoch: 500ms}
    panels:
      - {kind: timeline, title: "RACS, authors", where: {protocol: racs, case: authors/racs}, y: &answered {column: answered, max: 60k}}
      - {kind: timeline, title: "Raft, authors", where: {protocol: raft, case: authors/baselines}, y: *answered}
      - {kind: timeline, title: "Multi-Paxos, authors", where: {protocol: multi-paxos, case: authors/baselines}, y: *answered}
      - {kind: timeline, title: "RACS, no loss", where: {protocol: racs, case: lose no command/racs}, y: *answered}
      - {kind: timeline, title: "Raft, no loss", where: {protocol: raft, case: lose no command/baselines}, y: *answered}
      - {kind: timeline, title: "Multi-Paxos, no loss", where: {protocol: multi-paxos, case: lose no command/baselines}, y: *answered}
