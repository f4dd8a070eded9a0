# A cluster for the dask-kubernetes operator. See docs/guides/deploy.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: radcop
spec:
  scheduler:
    spec:
      securityContext: {runAsNonRoot: true}
      containers:
        - name: scheduler
          image: radcop_dask:0.1.0
          args: [dask, scheduler]
          envFrom:
            - secretRef: {name: radcop-s3}
          # The operator finds the ports by these names.
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
            timeoutSeconds: 10
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: radcop
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 16
    spec:
      securityContext: {runAsNonRoot: true}
      containers:
        - name: worker
          image: radcop_dask:0.1.0
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB]
          envFrom:
            - secretRef: {name: radcop-s3}
          resources:
            # Above Dask's limit, to leave room for the process that watches the worker.
            requests: {cpu: "1", memory: 2304Mi}
            limits: {memory: 2304Mi}
