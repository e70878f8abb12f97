apiVersion: v2
name: peerfill
description: The peerfill operator and its CacheCluster resource
type: application
version: 0.2.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
