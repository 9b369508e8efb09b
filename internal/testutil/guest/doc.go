// Package guest tests the program on Linux's own USB drivers: ftdi_sio, usblp, and
// usbfs below libccid. Run it with .ci/kernel, which unpacks what the guest needs.
//
// The test boots Debian's kernel under qemu, without a network, and runs itself
// again in there. Each of qemu's usb-redir devices is wired back to a virtio serial
// port, on which the test plays a USB device. So the gateway, the simulators and
// the checks share one clock. That clock counts the guest's instructions while it
// is busy, which keeps a slow or loaded host from causing time-outs.
package guest
