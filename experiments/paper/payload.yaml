# Larger commands across five regions. Claim C4.2. All other settings, and their sources, are in wan.yaml.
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
sim: {max_rate: 20k}
ec2: {instance_type: t2.xlarge}

x-authors: &authors
  workload.batch_size: 50
  workload.batch_time: 1ms
  workload.max_open_batches: 10k
  workload.value_size: 16
  tuning.batch_size: 150k
  tuning.block_bytes: 4MiB
  tuning.view_timeout: 300s
  sim.cpu.command: 1us
cases:
  authors/leader: {<<: *authors, protocols: [racs, multi-paxos], tuning.pipeline: 10, network.bandwidth: 375Mbit}
  authors/sadl: {<<: *authors, protocols: [sadl-racs], tuning.pipeline: 1, tuning.sadl_window: 1, tuning.early_tips: false}
  production: {}

figures:
  - name: payload
    title: Larger commands, five replicas in five regions
    caption: >-
      The paper reports that SADL-RACS has at least twice the throughput of RACS and Multi-Paxos
      at every size. It quotes no rates. Under authors, those two have half the bandwidth, since the
      authors' programs send each block twice.
    panels:
      - {title: "authors, 17 bytes", where: {case: &theirs [authors/leader, authors/sadl], workload.key_size: 8}, x: &log {log: true}, y: *log}
      - {title: "authors, 73 bytes", where: {case: *theirs, workload.key_size: 64}, x: *log, y: *log}
      - {title: "authors, 265 bytes", where: {case: *theirs, workload.key_size: 256}, x: *log, y: *log}
      - {title: "authors, 73 bytes, the tail", where: {case: *theirs, workload.key_size: 64}, x: *log, y: &tail {column: p99_ms, log: true}}
      - {title: "production, 17 bytes", where: {case: production, workload.key_size: 8}, x: *log, y: *log}
      - {title: "production, 73 bytes", where: {case: production, workload.key_size: 64}, x: *log, y: *log}
      - {title: "production, 265 bytes", where: {case: production, workload.key_size: 256}, x: *log, y: *log}
      - {title: "production, 73 bytes, the tail", where: {case: production, workload.key_size: 64}, x: *log, y: *tail}
