# The workers of the queue `default`. The autoscaler sets their number.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: dagrun-worker
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: dagrun-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: dagrun-worker}
    spec:
      # The drain period: after SIGTERM, running steps get this long. Make it your longest step's.
      terminationGracePeriodSeconds: 600
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      volumes:
        - {name: tmp, emptyDir: {}}
      containers:
        - name: worker
          image: dagrun
          args: [worker, -I, workers, --slots, "2"]
          envFrom:
            - secretRef: {name: dagrun}
          env:
            - {name: DAGRUN_LOG_FORMAT, value: json}
          securityContext:
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            readOnlyRootFilesystem: true
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
          resources:
            requests: {cpu: "2", memory: 1Gi}
          startupProbe: # importing the tasks may take up to five minutes
            exec: {command: [dagrun, probe]}
            periodSeconds: 5
            timeoutSeconds: 15
            failureThreshold: 60
          readinessProbe:
            exec: {command: [dagrun, probe]}
            periodSeconds: 30
            timeoutSeconds: 15
          livenessProbe: # it passes while Redis is away, so an outage kills no running step
            exec: {command: [dagrun, probe, --live]}
            periodSeconds: 60
            timeoutSeconds: 15
            failureThreshold: 3
