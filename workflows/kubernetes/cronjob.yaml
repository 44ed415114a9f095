# The daily job in one pod. It needs the image of deploy/Dockerfile in your registry, and a claim named
# rbfpipe-data. Then:
#   kubectl create configmap rbfpipe-daily --from-file=workflows/daily.yaml
#   kubectl apply -f workflows/kubernetes/cronjob.yaml
apiVersion: batch/v1
kind: CronJob
metadata:
  name: rbfpipe-daily
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  startingDeadlineSeconds: 21600
  jobTemplate:
    spec:
      backoffLimit: 3  # each try resumes where the last one stopped
      activeDeadlineSeconds: 21600
      podFailurePolicy:
        rules:
          # Bad input (2) or a failed quality gate (3) would only recur.
          - action: FailJob
            onExitCodes: {containerName: rbfpipe, operator: In, values: [2, 3]}
          # An eviction does not count as a try.
          - action: Ignore
            onPodConditions:
              - {type: DisruptionTarget, status: "True"}
      template:
        spec:
          restartPolicy: Never
          securityContext:
            runAsNonRoot: true
            runAsUser: 1000
            fsGroup: 1000
            fsGroupChangePolicy: OnRootMismatch  # or each run would change the owner of every chunk first
          containers:
            - name: rbfpipe
              image: registry.example.org/rbfpipe:0.4.0
              command: [rbfpipe, run, /etc/rbfpipe/daily.yaml]
              env:
                - {name: RBFPIPE_DATA, value: /data}
              # rbfpipe sizes its threads and memory from these limits.
              resources:
                limits: {cpu: "4", memory: 8Gi}
              securityContext:
                allowPrivilegeEscalation: false
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: config, mountPath: /etc/rbfpipe, readOnly: true}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: rbfpipe-data}
            - name: config
              configMap: {name: rbfpipe-daily}
