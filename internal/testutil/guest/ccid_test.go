//go:build kernel && linux

package guest

import "scardgw/internal/testutil/ccid"

// usbReader puts the simulated CCID reader on USB, as a model that libccid knows.
// It replies at once.
type usbReader struct {
	*ccid.Reader
	replies [][]byte
}

func (r *usbReader) identity() identity {
	const smartCardClass = 0x0B
	return identity{
		vendor: 0x08E6, product: 0x3437, version: 0x0200, maker: "Gemalto", model: "USB SmartCard Reader", serial: "READER",
		class: smartCardClass, classDescriptor: r.Descriptor(), endpoints: []byte{bulkOut, bulkIn, interruptIn},
	}
}

func (*usbReader) control(request) (reply []byte, ok bool) { return nil, false }

// take relies on libccid, which sends each message as one transfer.
func (r *usbReader) take(message []byte) (n int, ok bool) {
	for _, reply := range r.Handle(message) {
		r.replies = append(r.replies, reply.Message)
	}
	return len(message), true
}

func (r *usbReader) give(endpoint byte, _ int) (message []byte) {
	if endpoint == interruptIn {
		select {
		case message = <-r.SlotChanges():
		default:
		}
	} else if len(r.replies) > 0 {
		message = r.replies[0]
		r.replies = r.replies[1:]
	}
	return message
}
