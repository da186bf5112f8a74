# Three replicas at the round trips of the EPaxos paper (Moraru, Andersen and Kaminsky, SOSP 2013),
# whose figure 4 has each client's median on EC2. docs/simulator.md sets ours beside them.
testbed: sim
protocols: [multi-paxos, epaxos-commit]
replicas: 3
regions: [california, virginia, ireland]    # the first leads Multi-Paxos, as in the paper
network:
  round_trips:
    california: {virginia: 85ms, ireland: 156ms}
    virginia: {ireland: 90ms}
workload: {rate: 300, conflicts: 0%}
