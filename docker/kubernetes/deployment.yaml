apiVersion: apps/v1
kind: Deployment
metadata:
  name: tpgate
spec:
  replicas: 2
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  template:
    spec:
      # The preStop sleep, drain_timeout, and time to exit.
      terminationGracePeriodSeconds: 50
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        # The gateway then runs on epoll. For io_uring, copy ../seccomp.json to each node as
        # /var/lib/kubelet/seccomp/tpgate.json, and use {type: Localhost, localhostProfile: tpgate.json}.
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tpgate}
      containers:
        - name: tpgate
          image: tpgate
          ports:
            - {name: cattp, containerPort: 6001, protocol: UDP}
            - {name: admin, containerPort: 9464}
          # The gateway starts one shard for each CPU of the limit.
          resources:
            requests: {cpu: "2", memory: 1Gi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 3
            failureThreshold: 3
          # kube-proxy forgets the UDP flows of a pod that stops being ready. So it takes longer than
          # drain_timeout for this probe to fail.
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
            failureThreshold: 4
          # New flows go to other pods meanwhile, and short sessions end by themselves. Then SIGTERM
          # drains the rest. The sleep action needs Kubernetes 1.30.
          lifecycle:
            preStop:
              sleep: {seconds: 30}
          volumeMounts:
            - {name: config, mountPath: /etc/tpgate, readOnly: true}
            - {name: run, mountPath: /run/tpgate}
      volumes:
        - name: config
          configMap: {name: tpgate}
        - name: run
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
