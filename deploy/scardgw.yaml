# Settings for scardgw. Each key is a flag of "scardgw serve"; remove the # in
# front of one to use it. As it stands, this file serves a simulated card on
# 127.0.0.1:9100. After a change, restart and read the log, which names any
# mistake by its line:
#
#   sudo systemctl restart scardgw
#   sudo journalctl -e -u scardgw

# The reader: towitoko:DEVICE, gemcore:DEVICE, tda8006:DEVICE, pcsc:NAME or sim.
# The first PC/SC reader needs quotes: "pcsc:".
# A path under /dev/serial/by-id stays the same when the adapter is replugged.
#reader: towitoko:/dev/ttyUSB0
#name: default
#slot: 1
#max-baud: 9600

# For towitoko only: the models to accept beside the CHIPDRIVE micro.
#allow-model: [extern, twin]
# For gemcore only: gbp or tlp224.
#transport: gbp
# For gemcore and tda8006: 5, 3 or auto.
#voltage: 5
# For tda8006 only: 1.84, 3.68 or 7.37.
#clock: 3.68
# For a memory card that cannot be detected.
#card-type: sle4442
# For gemcore only. Its own card commands can destroy a card.
#raw-commands: false
# For pcsc only, if a reader's name hides its maker: acs or omnikey.
#memory-dialect: acs
# For parport only: what a card does to the socket's switch, opens or closes.
#card-switch: opens

# Clients on the network. Zebra's SDK uses port 6101 for CPCL and 9100 for ZPL.
# Any address but loopback needs an allow list or client certificates.
#listen: [":9100", ":6101"]
#allow: [127.0.0.1, 192.168.1.0/24]

# TLS. The service reads its key through LoadCredential= in a unit override.
#tls-cert: /etc/scardgw/cert.pem
#tls-key: /run/credentials/scardgw.service/key.pem
#tls-client-ca: /etc/scardgw/clients-ca.pem

# A client on a serial line.
#serial: /dev/ttyS0
#serial-baud: 9600
#serial-framing: 8N1

# Sessions.
#busy-timeout: 3s
#idle-timeout: 30s
#command-timeout: 1m
# For cards that hold value, use these two. Then only CT_ATR starts a session,
# and none outlives its connection. The defaults are false and 10m.
#require-atr: true
#resume-timeout: 0s

# Where print jobs go: HOST:PORT, a serial or USB device, or queue:NAME.
#printer: 192.168.1.50:9100
#printer-baud: 9600
#printer-framing: 8N1
#printer-flow: none
#printer-retry: 10m
#appl-name: CSCARDGW

# The whole process. The metrics listener has no login.
#metrics-listen: 127.0.0.1:9101
#discovery-listen: ":4201"
#max-connections: 256
#log-level: info
#log-format: text
#log-card-data: false

# Print jobs that have to wait are kept here, through a restart. This is the
# systemd service's folder. Anywhere else, name another or remove the line.
spool-dir: /var/lib/scardgw

# For several readers, move name, reader, slot, listen, serial and printer into
# a list. The other keys above are then the defaults of its entries.
#
#   readers:
#     - name: desk
#       reader: towitoko:/dev/ttyUSB0
#       listen: 127.0.0.1:9100
#     - name: gate
#       reader: pcsc:ACR38
#       listen: 127.0.0.1:9110
