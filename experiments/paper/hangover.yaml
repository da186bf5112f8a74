# The paper's first figure: what a view timeout costs while it runs out, and afterwards.
#
# From the paper: five replicas, a timeout of 5 s, and a delay of 6 s on the leader's links from
# the tenth second on. It shows Raft alone; RACS stands beside it here.
name: hangover
testbed: sim
protocols: [raft, racs]
replicas: 5
regions: [tokyo, sydney, seoul, osaka, singapore]
network: {bandwidth: 750Mbit}   # see wan.yaml
workload:
  rate: 10k                     # our choice: far below saturation
warmup: 1s
duration: 35s
drain: 15s
tuning: {view_timeout: 5s, batch_time: 5ms}
faults:
  # Our choice: the delay lasts, and falls on what the leader sends to other replicas.
  - {kind: delay, delay: 6s, target: leader, start: 10s, scope: peers}
sim: {max_rate: 20k}
ec2: {instance_type: t2.xlarge}

figures:
  - name: hangover
    title: A slow leader and a view timeout of 5 s
    caption: >-
      The paper reports that Raft's commands from 10 s to 15 s are very late, and that their
      backlog slows later ones too.
    panels:
      - {kind: timeline, title: Latency by time of issue, y: {column: p50_ms, log: true}}
      - {kind: timeline, title: Answers by time of arrival, y: {column: answered, log: true}}
