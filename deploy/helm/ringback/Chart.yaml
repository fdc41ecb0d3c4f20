apiVersion: v2
name: ringback
description: A webhook delivery service
type: application
version: 0.1.0
appVersion: dev
kubeVersion: ">=1.30.0-0"
