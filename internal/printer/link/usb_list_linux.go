package link

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
)

// USBPrinters lists the devices of the usblp driver, and opens none.
func USBPrinters() []USBPrinter { return listUSB("/sys/class/usbmisc") }

func listUSB(class string) (printers []USBPrinter) {
	folders, _ := filepath.Glob(class + "/lp[0-9]*")
	for _, folder := range folders {
		// The device is the printer's interface, and its parent the whole printer.
		id, _ := os.ReadFile(folder + "/device/ieee1284_id")
		serial, _ := os.ReadFile(folder + "/device/../serial")
		printers = append(printers, USBPrinter{
			Path: "/dev/usb/" + filepath.Base(folder), Model: modelOf(string(id)), Serial: strings.TrimSuffix(string(serial), "\n"),
		})
	}
	return printers
}

// modelOf reads an IEEE 1284 device id, whose keys have a short and a long form.
func modelOf(id string) string {
	values := map[string]string{}
	for field := range strings.SplitSeq(id, ";") {
		key, value, _ := strings.Cut(field, ":")
		values[strings.ToUpper(strings.TrimSpace(key))] = strings.TrimSpace(value)
	}
	return strings.TrimSpace(cmp.Or(values["MFG"], values["MANUFACTURER"]) + " " + cmp.Or(values["MDL"], values["MODEL"]))
}
