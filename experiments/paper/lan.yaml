# Five replicas in one data centre, with no faults. Claim C2.
# The sources are those of adversarial.yaml, but [script] is best-case-lan.
name: lan
testbed: sim
protocols: [racs, multi-paxos, raft]
replicas: 5
regions: [north-california]
# The baseline bandwidth of the paper's c4.4xlarge, as EC2's DescribeInstanceTypes gives it.
network: {bandwidth: 5Gbit}
workload:
  saturate: {p50: 10ms, from: 40k}    # the paper's bound
  keys: 100k                    # our choice
  reads: 50%                    # our choice
warmup: 300ms
duration: 1s                    # our choice: thousands of round trips
drain: 200ms
repeats: 3
tuning: {view_timeout: 450ms}
sim: {max_rate: 50k}
ec2: {instance_type: c4.4xlarge, region: north-california}

cases:
  authors:
    workload.batch_size: 50     # [script]
    workload.batch_time: 1ms    # [script]
    workload.max_open_batches: 1000   # [script]
    workload.value_size: 16     # see wan.yaml
    tuning.batch_size: 100k     # [script]: 2,000 client batches, or 5 ms
    tuning.batch_time: 5ms
    tuning.block_bytes: 4MiB
    tuning.pipeline: 1          # [script]
    tuning.view_timeout: 300s   # [script]
    sim.cpu.command: 1us        # see wan.yaml
  production: {}

figures:
  - name: lan
    title: One data centre, five replicas
    caption: >-
      The star is what the paper reached on EC2 under a median of 10 ms: 420k cmd/s for RACS, 440k
      for Raft and 450k for Multi-Paxos.
    panels:
      - title: authors
        where: {case: authors}
        x: &log {log: true}
        y: *log
        marks: &quoted [{label: "paper's three protocols", protocol: racs, x: 440k, y: 10}]
      - {title: production, where: {case: production}, x: *log, y: *log, marks: *quoted}
