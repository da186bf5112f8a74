# Beyond the paper: settings in which the network is slower than the timeout. Claim C1 is judged here
# too. They have the `production` profile of adversarial.yaml.
name: timeouts
testbed: sim
protocols: [racs, raft, multi-paxos]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload:
  saturate: {p50: 3s, from: 35k, max_runs: 9}
warmup: 8s
duration: 15s
drain: 5s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
cases:
  # Ten times a second, the attacker moves a delay of 2 s to whoever leads.
  hunted leader:
    faults: [{kind: delay, delay: 2s, target: leader, epoch: 100ms}]
  # The nearest majority of any replica is at least 25 ms away. A little jitter makes this a run
  # with a fault, in which to serve nothing is a result and not a failure.
  10 ms timeout:
    tuning.view_timeout: 10ms
    faults: [{kind: delay, delay: 1ms, jitter: 1ms, target: all}]
  # Heartbeats keep the first leader in office. After its crash, another must be chosen.
  10 ms timeout and a crash:
    tuning.view_timeout: 10ms
    faults: [{kind: crash, target: leader}]
sim: {max_rate: 5k}
ec2: {instance_type: t2.xlarge}

figures:
  - name: timeouts
    title: When the network is slower than the timeout
    caption: Beyond the paper. A bar of zero means that no rate was served under a median of 3 s.
    panels:
      - {kind: bars, x: {column: case}, y: {column: rate, label: Saturation (cmd/s)}}
