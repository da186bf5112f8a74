# Latency against throughput across five regions, with no faults. Claims C2, C3 and C4.1.
name: wan
testbed: sim
protocols: [racs, multi-paxos, sadl-racs]
replicas: [3, 5, 11]
# The first leader is in Tokyo, as in the paper. It does not say where 3 or 11 replicas stand:
# here they take these regions in turn.
regions: [tokyo, sydney, seoul, osaka, singapore]
# The baseline bandwidth of the paper's t2.xlarge, as EC2's DescribeInstanceTypes gives it. The
# simulator's CPU costs are its defaults, which were measured on our own replica.
network: {bandwidth: 750Mbit}
workload:
  saturate: {p50: 600ms, from: 35k}   # the paper's bound for 3 and 11 replicas, here for all
  key_size: 8                   # from the paper: a command has 17 bytes
  value_size: 8
  conflicts: 2%                 # from the paper, for EPaxos; the others are blind to keys
  keys: 100k                    # our choice
  reads: 50%                    # our choice
warmup: 14s                     # our choice: TCP must fill the link, and work off what waited
duration: 2s                    # our choice
drain: 1s
repeats: 3
# The timeout is that of the authors' public scripts. The batch time is our choice.
tuning: {view_timeout: 450ms, batch_time: 5ms}
cases:
  # SADL as the paper has it: one batch in flight, ordered once a majority holds it.
  paper: {tuning.sadl_window: 1, tuning.early_tips: false}
  # SADL with our defaults: a window of batches, and early tips.
  ours: {protocols: [sadl-racs]}
  # No claim rests on EPaxos, so it is not repeated.
  epaxos: {protocols: [epaxos-commit, epaxos-exec], repeats: 1}
sim: {max_rate: 20k}            # above this rate, one simulated command stands for several
ec2: {instance_type: t2.xlarge}

figures:
  - name: wan
    title: Five regions, no faults
    caption: >-
      Every probe of each search for saturation is a point. Stars are the numbers that the paper
      quotes, which it measured on EC2.
    panels:
      - title: 3 replicas
        where: {replicas: 3}
        y: &latency {log: true, max: 2000}
        marks:
          - {label: "paper's RACS and Multi-Paxos", protocol: racs, x: 230k, y: 600}
      - title: 5 replicas
        where: {replicas: 5}
        y: *latency
        marks:
          - {label: "paper's RACS and Multi-Paxos", protocol: racs, x: 200k, y: 300}
          - {label: "paper's EPaxos-commit", protocol: epaxos-commit, x: 500k, y: 170}
          - {label: "paper's SADL-RACS", protocol: sadl-racs, x: 500k, y: 800}
      - title: 11 replicas
        where: {replicas: 11}
        y: *latency
        marks:
          - {label: "paper's RACS and Multi-Paxos", protocol: racs, x: 130k, y: 600}
          - {label: "paper's SADL-RACS", protocol: sadl-racs, x: 380k, y: 600}
      - title: 5 replicas, the tail
        where: {replicas: 5}
        y: {column: p99_ms, log: true, max: 2000}
  - name: wan-cost
    title: Saturation and CPU time in five regions
    caption: Beyond the paper. In the simulator, CPU time is modelled.
    panels:
      - {kind: bars, title: Highest rate served, x: {column: replicas}, y: {column: rate, label: Saturation (cmd/s)}}
      - {title: CPU time with 5 replicas, where: {replicas: 5, saturation: [served, peak]}, y: {column: cpu_us_per_cmd}}
