# Beyond the paper's figures: its two stores, side by side. The simulator cannot run Redis, so this
# needs a real testbed and redis-server. With no regions, distance does not hide the store's cost.
name: redis
testbed: local
protocols: [racs, multi-paxos]
replicas: 5
workload:
  rate: [5k, 20k, 50k]
sweep:
  store: [map, redis]
warmup: 500ms
duration: 1500ms
drain: 5s
ec2: {instance_type: c4.4xlarge, region: north-california}   # the hosts of lan.yaml

figures:
  - name: redis
    title: The map store and the Redis store, five replicas
    caption: Beyond the paper's figures.
    panels:
      - {title: Median}
      - {title: Tail, y: {column: p99_ms}}
