# Beyond the paper: downtime under its attack at a light load, and the time to recover once the
# attack ends. Other choices are as in adversarial.yaml.
name: recovery
testbed: sim
protocols: [racs, raft, multi-paxos, epaxos-exec, sadl-racs]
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
  - {kind: delay, delay: 500ms, target: random-minority, epoch: 5s, duration: 30s}
sweep:
  faults.0.epoch: [5s, 500ms]
cases:
  paper: {tuning.sadl_window: 1, tuning.early_tips: false}
  ours: {protocols: [sadl-racs]}
sim: {max_rate: 5k}
ec2: {instance_type: t2.xlarge}

figures:
  - name: recovery
    title: 30 s of the paper's attack at 10k cmd/s
    caption: Beyond the paper, which measured downtime and recovery but does not show them.
    panels:
      - {kind: bars, title: Time with no answer to anyone, x: &epoch {column: faults.0.epoch, label: Epoch}, y: {column: downtime_s}}
      - {kind: bars, title: After the attack, x: *epoch, y: {column: recovery_s}}
      - {kind: percentiles, title: New victims every 5 s, where: {faults.0.epoch: 5s}}
      - {kind: percentiles, title: New victims every 500 ms, where: {faults.0.epoch: 500ms}}
