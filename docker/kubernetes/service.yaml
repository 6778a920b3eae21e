apiVersion: v1
kind: Service
metadata:
  name: tpgate
spec:
  type: LoadBalancer
  # Keeps the peers' addresses, which the limits for each source and the backends need.
  externalTrafficPolicy: Local
  # Your peers' networks. None of the transports authenticates its peer.
  loadBalancerSourceRanges: [192.0.2.0/24]
  ports:
    - {name: cattp, port: 6001, targetPort: cattp, protocol: UDP}
