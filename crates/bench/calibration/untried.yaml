# Cells that were first run once the model was finished: other regions, sizes, delays and protocols.
tuning: {batch_time: 5ms}
protocols: [raft]
workload: {rate: 5k}
warmup: 3s
duration: 15s
drain: 15s
cases:
  atlantic, 300 ms every 2 s:
    protocols: [racs, multi-paxos]
    replicas: 3
    regions: [north-virginia, ireland, oregon]
    workload.value_size: 128
    faults: [{kind: delay, delay: 300ms, target: random-minority, epoch: 2s}]
  europe, 800 ms every 3 s:
    protocols: [sadl-racs]
    replicas: 7
    regions: [frankfurt, london, stockholm, milan, paris]
    faults: [{kind: delay, delay: 800ms, target: random-minority, epoch: 3s}]
  europe, 0.3% loss, Reno:
    replicas: 3
    regions: [frankfurt, london, stockholm]
    network.congestion_control: reno
    workload: {rate: 1k, value_size: 1kB}
    faults: [{kind: loss, loss: 0.3%, target: all}]
  americas, a cap for 3 s:
    replicas: 3
    regions: [ohio, sao-paulo, north-california]
    workload.value_size: 64
    faults: [{kind: bandwidth, bandwidth: 1Mbit, target: leader, start: 3s, duration: 3s}]
