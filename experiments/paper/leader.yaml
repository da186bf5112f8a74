# Beyond the paper, which says that the first leader's region made no noticeable difference.
# Replica 0 is the first leader. Other choices are as in wan.yaml.
name: leader
testbed: sim
protocols: [racs, multi-paxos]
replicas: 5
network: {bandwidth: 750Mbit}
workload: {rate: 10k}
warmup: 3s
duration: 2s
drain: 2s
repeats: 3
tuning: {view_timeout: 450ms, batch_time: 5ms}
cases:
  Tokyo: {regions: [tokyo, sydney, seoul, osaka, singapore]}
  Sydney: {regions: [sydney, seoul, osaka, singapore, tokyo]}
  Seoul: {regions: [seoul, osaka, singapore, tokyo, sydney]}
  Osaka: {regions: [osaka, singapore, tokyo, sydney, seoul]}
  Singapore: {regions: [singapore, tokyo, sydney, seoul, osaka]}
ec2: {instance_type: t2.xlarge}

figures:
  - name: leader
    title: The first leader in each of the five regions, at 10k cmd/s
    caption: Beyond the paper, which found no noticeable difference.
    panels:
      - {kind: bars, title: Median, x: &region {column: case, label: Region of the leader}, y: {column: p50_ms}}
      - {kind: bars, title: Tail, x: *region, y: {column: p99_ms}}
