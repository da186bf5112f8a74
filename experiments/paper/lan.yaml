# Five replicas in one data centre, with no faults. Claim C2.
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
ec2: {instance_type: c4.4xlarge}

figures:
  - name: lan
    title: One data centre, five replicas
    caption: Stars are the rates that the paper reached on EC2 under a median of 10 ms.
    panels:
      - y: {log: true, max: 200}
        marks:
          - {label: "paper's RACS (420k)", protocol: racs, x: 420k, y: 10}
          - {label: "paper's Raft (440k)", protocol: raft, x: 440k, y: 10}
          - {label: "paper's Multi-Paxos (450k)", protocol: multi-paxos, x: 450k, y: 10}
