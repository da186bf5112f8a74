# Larger commands across five regions. Claim C4.2. Other choices are as in wan.yaml.
name: payload
testbed: sim
protocols: [racs, multi-paxos, sadl-racs]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}
workload:
  saturate: {p50: 600ms, from: 35k}
  value_size: 8
  keys: 100k
  reads: 50%
sweep:
  workload.key_size: [8, 64, 256]   # from the paper: commands of 17, 73 and 265 bytes
warmup: 14s
duration: 2s
drain: 1s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
cases:
  paper: {tuning.sadl_window: 1, tuning.early_tips: false}
  ours: {protocols: [sadl-racs]}
sim: {max_rate: 20k}
ec2: {instance_type: t2.xlarge}

figures:
  - name: payload
    title: Larger commands, five replicas in five regions
    caption: >-
      The paper reports that SADL-RACS has at least twice the throughput of RACS and Multi-Paxos
      at every size. It quotes no rates.
    panels:
      - {title: 17 bytes, where: {workload.key_size: 8}, x: &rates {log: true, min: 20k, max: 10M}, y: &latency {log: true, max: 2000}}
      - {title: 73 bytes, where: {workload.key_size: 64}, x: *rates, y: *latency}
      - {title: 265 bytes, where: {workload.key_size: 256}, x: *rates, y: *latency}
      - title: 73 bytes, the tail
        where: {workload.key_size: 64}
        x: *rates
        y: {column: p99_ms, log: true, max: 2000}
