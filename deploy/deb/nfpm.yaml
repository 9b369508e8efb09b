# deploy/release.sh gathers the sources beside a copy of this file.
name: scardgw
arch: ${DEB_ARCH}
version: ${DEB_VERSION}
version_schema: none
maintainer: ${MAINTAINER}
section: net
priority: optional
description: |-
  gateway from Zebra's S-CARD commands to a smart card reader
  It takes S-CARD lines over TCP, TLS or a serial port, runs them on the card in
  a serial or PC/SC reader, and answers as a Zebra mobile printer does.
recommends: [libnss-systemd] # polkit needs it for the name of the service's user
suggests: [pcscd, cups-client]
contents:
  - {src: scardgw, dst: /usr/bin/scardgw, file_info: {mode: 0755}}
  - {src: scardgw.yaml, dst: /etc/scardgw/scardgw.yaml, type: config|noreplace}
  - {src: scardgw.service, dst: /usr/lib/systemd/system/scardgw.service}
  - {src: scardgw.rules, dst: /usr/share/polkit-1/rules.d/50-scardgw.rules}
  - {src: completion.bash, dst: /usr/share/bash-completion/completions/scardgw}
  - {src: completion.zsh, dst: /usr/share/zsh/vendor-completions/_scardgw}
  - {src: completion.fish, dst: /usr/share/fish/vendor_completions.d/scardgw.fish}
  - {src: alerts.yml, dst: /usr/share/scardgw/alerts.yml}
  - {src: grafana-dashboard.json, dst: /usr/share/scardgw/grafana-dashboard.json}
  - {src: man/*, dst: /usr/share/man/man1/}
  - {src: lintian-overrides, dst: /usr/share/lintian/overrides/scardgw}
  - {src: doc, dst: /usr/share/doc/scardgw}
scripts:
  postinstall: postinst
  preremove: prerm
  postremove: postrm
