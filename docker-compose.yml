# The 14-agent demo: the output of `dmac deploy --demo`. For another mode: DMAC_PRIVACY=exact docker compose up
services:
  setup:
    build: .
    image: diff-dmac
    pull_policy: build
    command: [deploy, /system, --fill-demo-volumes]
    volumes: ['public:/system', 'coordinator:/system/coordinator', 'mg01:/system/agents/mg01', 'mg02:/system/agents/mg02',
      'mg03:/system/agents/mg03', 'mg04:/system/agents/mg04', 'mg05:/system/agents/mg05', 'mg06:/system/agents/mg06',
      'mg07:/system/agents/mg07', 'mg08:/system/agents/mg08', 'mg09:/system/agents/mg09', 'mg10:/system/agents/mg10',
      'mg11:/system/agents/mg11', 'mg12:/system/agents/mg12', 'mg13:/system/agents/mg13', 'mg14:/system/agents/mg14']
  coordinator:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [coordinator, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'coordinator:/system/coordinator']
  mg01:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg01:/system/agents/mg01']
  mg02:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg02:/system/agents/mg02']
  mg03:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg03:/system/agents/mg03']
  mg04:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg04:/system/agents/mg04']
  mg05:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg05:/system/agents/mg05']
  mg06:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg06:/system/agents/mg06']
  mg07:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg07:/system/agents/mg07']
  mg08:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg08:/system/agents/mg08']
  mg09:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg09:/system/agents/mg09']
  mg10:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg10:/system/agents/mg10']
  mg11:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg11:/system/agents/mg11']
  mg12:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg12:/system/agents/mg12']
  mg13:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg13:/system/agents/mg13']
  mg14:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      setup: {condition: service_completed_successfully}
    command: [agent, /system, --listen, '0.0.0.0:7000', '--privacy=${DMAC_PRIVACY:-paper}']
    volumes: ['public:/system:ro', 'mg14:/system/agents/mg14']
  verifier:
    image: diff-dmac
    pull_policy: never
    cap_drop: [ALL]
    depends_on:
      coordinator: {condition: service_completed_successfully}
    command: [verify, /system]
    volumes: ['public:/system:ro', 'coordinator:/system/coordinator:ro', 'mg01:/system/agents/mg01:ro', 'mg02:/system/agents/mg02:ro',
      'mg03:/system/agents/mg03:ro', 'mg04:/system/agents/mg04:ro', 'mg05:/system/agents/mg05:ro', 'mg06:/system/agents/mg06:ro',
      'mg07:/system/agents/mg07:ro', 'mg08:/system/agents/mg08:ro', 'mg09:/system/agents/mg09:ro', 'mg10:/system/agents/mg10:ro',
      'mg11:/system/agents/mg11:ro', 'mg12:/system/agents/mg12:ro', 'mg13:/system/agents/mg13:ro', 'mg14:/system/agents/mg14:ro']
  street-broker:
    profiles: [street]
    image: eclipse-mosquitto:2
    command: [mosquitto, -c, /mosquitto-no-auth.conf]
  street-setup:
    profiles: [street]
    image: diff-dmac-street
    pull_policy: build
    cap_drop: [ALL]
    volumes: ['street:/street']
    entrypoint: [python, -m, dmac.studies.street_demo]
    build: .
    command: [setup, /street, 'street-broker:1883']
  street-agents:
    profiles: [street]
    image: diff-dmac-street
    pull_policy: never
    cap_drop: [ALL]
    volumes: ['street:/street']
    depends_on:
      street-setup: {condition: service_completed_successfully}
    command: [serve, /street, '--page=0.0.0.0:8001']
    ports: ['127.0.0.1:8001-8013:8001-8013']
  street:
    profiles: [street]
    image: diff-dmac-street
    pull_policy: never
    cap_drop: [ALL]
    volumes: ['street:/street']
    entrypoint: [python, -m, dmac.studies.street_demo]
    command: [devices, /street, 'street-broker:1883']
    depends_on:
      street-broker: {condition: service_started}
      street-agents: {condition: service_started}
volumes:
  public: {}
  coordinator: {}
  mg01: {}
  mg02: {}
  mg03: {}
  mg04: {}
  mg05: {}
  mg06: {}
  mg07: {}
  mg08: {}
  mg09: {}
  mg10: {}
  mg11: {}
  mg12: {}
  mg13: {}
  mg14: {}
  street: {}
