# One rbfpipe job on Kubernetes. The Dask operator starts the cluster, runs the job's pod with
# DASK_SCHEDULER_ADDRESS set, and removes the cluster afterwards.
#
# It needs the image of deploy/Dockerfile in your registry, and a ReadWriteMany claim named rbfpipe-data
# that holds job.yaml and its input. Then: kubectl apply -f deploy/daskjob.yaml
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: rbfpipe
spec:
  job:
    spec:
      restartPolicy: Never  # or a job with a bad config would be restarted for ever
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        fsGroupChangePolicy: OnRootMismatch  # or each pod would change the owner of every chunk first
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: rbfpipe-data
      containers:
        - name: driver
          image: &image registry.example.org/rbfpipe:0.4.0
          # Pulling images and adding nodes can take minutes.
          command: [rbfpipe, run, /data/job.yaml, --set, cluster.timeout=900]
          volumeMounts: &mounts
            - name: data
              mountPath: /data
          resources:
            requests: {cpu: 500m, memory: 2Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              command: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 7GiB]
              volumeMounts: *mounts
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
      scheduler:
        spec:
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              command: [dask, scheduler, --port, "8786"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
                periodSeconds: 5
              resources:
                requests: {cpu: "1", memory: 2Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: rbfpipe
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
