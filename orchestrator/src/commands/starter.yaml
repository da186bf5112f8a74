# A racs experiment. `racs check FILE` shows its plan, and `racs run FILE` carries it out.
# Only `protocols` and `workload.rate` are required. Every list multiplies the runs.

# name: my experiment         # the title of the report; left out: the file's name
testbed: local                # local, sim, ssh or ec2
protocols: [racs, raft]       # also multi-paxos, epaxos-commit, epaxos-exec, quepaxa, rabia,
                              # racs-hardened, and sadl- before racs, racs-hardened, raft or multi-paxos
replicas: 5                   # or a list; one client sits beside each replica
regions: [tokyo, sydney, seoul, osaka, singapore]   # left out: no added delay
# network:
#   bandwidth: 100Mbit        # what each host may send
#   transport: model          # or kernel, for real TCP on local; or ideal
#   congestion_control: cubic # or reno; or bbr, with the kernel
# store: map                  # or redis
# durability: memory          # or disk
# tls: false

workload:
  rate: 5k                    # commands a second over all clients; or a list
  # saturate: {p50: 300ms}    # in place of `rate`: find the highest rate served within this bound
  key_size: 8
  value_size: 8
  keys: 100k
  reads: 50%
  # zipf: 0.99                # or `conflicts: 2%`

warmup: 1s
duration: 10s                 # the measured window; fault times count from its start
drain: 5s                     # the longest wait for answers after it
repeats: 1
seed: 1

tuning:
  view_timeout: 450ms

# Kinds: delay, loss, bandwidth, partition, crash, pause.
# Targets: leader, random, random-minority, all, or a list of replica numbers and regions.
faults:
  - {kind: delay, delay: 500ms, target: leader, start: 3s, duration: 3s}
  # - {kind: crash, target: leader, start: 8s}

# To measure a program of your own, describe it here and add its name to `protocols`.
# systems:
#   mine: {driver: resp, files: [build/kv], start: [kv, --port, "{client_port}", --peers, "{peers}"]}

# Any other setting can take several values, by its path.
# sweep:
#   tuning.view_timeout: [300ms, 1s]
#   faults.0.delay: [200ms, 2s]

# `racs run` exits with 1 if a run misses one of these. Also: p50, p99, throughput, downtime.
expect: {answered: 99%}
