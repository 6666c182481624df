# Three simulated teachers for a labelled pool with no `category`, which k-means splits into five clusters.
teachers:
  - name: simulated-1
    kind: simulated
    accuracy: {cluster-0: 0.95, cluster-1: 0.95, cluster-2: 0.6, cluster-3: 0.6, cluster-4: 0.6}
  - name: simulated-2
    kind: simulated
    accuracy: {cluster-0: 0.6, cluster-1: 0.6, cluster-2: 0.95, cluster-3: 0.95, cluster-4: 0.6}
  - name: simulated-3
    kind: simulated
    accuracy: {cluster-0: 0.7, cluster-1: 0.7, cluster-2: 0.7, cluster-3: 0.7, cluster-4: 0.95}
