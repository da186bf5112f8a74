# The paper's attack: in each epoch a random minority gets 500 ms more delay on all that it sends.
# Claims C1 and C1b. Choices that are not stated here are as in wan.yaml.
name: adversarial
testbed: sim
protocols: [racs, raft, multi-paxos, sadl-racs]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload:
  # The paper gives no bound. Ours is six times the attack's delay.
  saturate: {p50: 3s, from: 35k, max_runs: 9}
  conflicts: 2%
  keys: 100k
  reads: 50%
warmup: 8s
duration: 20s                   # our choice; the authors' public scripts run for 60 s
drain: 5s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
faults:
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 5s}
sweep:
  # The paper gives no epoch. The authors' scripts use 5 s, and their SADL-RACS defaults to 500 ms.
  faults.0.epoch: [5s, 500ms]
cases:
  paper: {tuning.sadl_window: 1, tuning.early_tips: false}
  ours: {protocols: [sadl-racs]}
  epaxos: {protocols: [epaxos-exec], repeats: 1}    # beyond the paper
sim: {max_rate: 5k}
ec2: {instance_type: t2.xlarge}

figures:
  - name: adversarial
    title: A random minority is delayed by 500 ms
    caption: >-
      Stars on the axis are the saturation rates that the paper quotes from EC2. It gives neither
      their latency nor its epoch.
    panels:
      - title: New victims every 5 s
        where: {faults.0.epoch: 5s}
        y: &latency {log: true, min: 100, max: 20000}
        marks: &quoted
          - {label: "paper's Raft and Multi-Paxos (rate only)", protocol: raft, x: 2.8k}
          - {label: "paper's RACS (rate only)", protocol: racs, x: 28k}
          - {label: "paper's SADL-RACS (rate only)", protocol: sadl-racs, x: 196k}
      - title: New victims every 500 ms
        where: {faults.0.epoch: 500ms}
        y: *latency
        marks: *quoted
