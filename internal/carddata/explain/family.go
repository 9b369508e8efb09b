package explain

import (
	"fmt"
	"slices"
)

// The class bytes that name a family of cards with status words of its own.
const (
	ClassDESFire = 0x90 // a native command, wrapped in an APDU
	ClassGSM     = 0xA0
	ClassReader  = 0xFF // a command for a PC/SC reader itself
)

// After reports whether the status word means success as the answer to a command,
// and explains it. The same word means different things to different cards, and
// the command's class and instruction tell them apart.
func (s Status) After(apdu []byte) (ok bool, meaning string) {
	v := s.judge(apdu)
	if v == unknown {
		v = s.inISO()
	}
	return v.ok, v.meaning
}

// verdict is what a status word says.
type verdict struct {
	ok      bool
	meaning string
}

// unknown is the verdict of a family that leaves a status word to ISO/IEC 7816-4.
var unknown verdict

func succeeded(meaning string) verdict { return verdict{true, meaning} }
func failed(meaning string) verdict    { return verdict{false, meaning} }

func (s Status) judge(apdu []byte) verdict {
	if len(apdu) < 2 {
		return unknown
	}
	switch cla := apdu[0]; {
	case cla == ClassDESFire:
		return s.inDESFire()
	case cla == ClassGSM:
		return s.inGSM()
	case cla == ClassReader:
		return s.afterACSVerify(apdu)
	case isCommonClass(cla):
		return s.inCommonClass(apdu[1])
	}
	return unknown
}

// isCommonClass reports whether cla is one that UICCs, GlobalPlatform and EMV use,
// on any channel and with or without secure messaging.
func isCommonClass(cla byte) bool {
	return slices.Contains([]byte{0x00, 0x40, 0x60, 0x80, 0xC0, 0xE0}, cla&0xF0)
}

func (s Status) toolkitCommand() verdict {
	return succeeded("success, and FETCH has a SIM toolkit command of " + s.length())
}

// inGSM follows GSM 11.11, 9.4.
func (s Status) inGSM() verdict {
	switch {
	case s>>8 == 0x91:
		return s.toolkitCommand()
	case s>>8 == 0x9E:
		return failed("the data download failed, with a response of " + s.length())
	case s&0xFFF0 == 0x9200:
		return succeeded("success, after " + count(int(s&0x0F), "internal retry", "internal retries"))
	case s>>8 == 0x67 && s != 0x6700:
		return failed("wrong length: the card wants " + s.length())
	}
	return failed(gsmErrors[s])
}

const toolkitBusy = "the SIM toolkit is busy, so the command was not run"

var gsmErrors = map[Status]string{
	0x9240: "memory failure: the data was not written",
	0x9300: toolkitBusy,
	0x9400: "no file is selected",
	0x9402: "the address or record is out of range",
	0x9404: "file not found, or SEEK found no match",
	0x9408: "the command does not suit the file's structure",
	0x9802: "the card has no such PIN",
	0x9804: "access denied, or the PIN was wrong and tries are left",
	0x9808: "the command conflicts with the PIN's state, such as disabled",
	0x9810: "the command conflicts with the file's invalidation",
	0x9840: "the PIN or its unblocking code is blocked",
	0x9850: "INCREASE would pass the maximum",
}

func (s Status) inDESFire() verdict {
	switch {
	case s>>8 != 0x91:
		return unknown
	case s == 0x9100:
		return succeeded("success")
	case s == 0x9190:
		return succeeded("success, as after reading the signature")
	case s == 0x91AF:
		return succeeded("success, and another frame follows: go on with 90 AF")
	case desfireErrors[byte(s)] != "":
		return failed(desfireErrors[byte(s)])
	}
	return failed(fmt.Sprintf("DESFire error %02X", byte(s)))
}

var desfireErrors = map[byte]string{
	0x0C: "the transaction changed nothing",
	0x0E: "the card's memory is full",
	0x1C: "command not supported",
	0x1E: "wrong CRC, MAC or padding",
	0x40: "no such key",
	0x7E: "wrong length",
	0x9D: "permission denied",
	0x9E: "wrong parameters",
	0xA0: "application not found",
	0xA1: "the application is damaged, and has been disabled",
	0xAD: "authentication is delayed after too many failures; keep trying",
	0xAE: "authentication failed, or is needed first",
	0xBE: "past the end of the file, or past a value's limit",
	0xC1: "the card is damaged, and has been disabled",
	0xCA: "the command before was left unfinished",
	0xCD: "the card has been disabled",
	0xCE: "the card cannot hold another application",
	0xDE: "the file or application exists already",
	0xEE: "memory failure: the data was not written",
	0xF0: "file not found",
	0xF1: "the file is damaged, and has been disabled",
}

// inCommonClass covers ETSI TS 102 221 (10.2.1), GlobalPlatform and EMV. Their
// classes are alike, so only the instruction can narrow a meaning.
func (s Status) inCommonClass(ins byte) verdict {
	const transactData, updateBinary, updateRecord = 0x75, 0xD6, 0xDC
	switch {
	case s>>8 == 0x91:
		return s.toolkitCommand()
	case s>>8 == 0x92 && ins == transactData:
		return succeeded("success, with news of the data transfer")
	case s&0xFFF0 == 0x63C0 && (ins == updateBinary || ins == updateRecord):
		return failed("warning: written after " + count(int(s&0x0F), "internal retry", "internal retries"))
	}
	if v, ok := afterInstruction[answer{ins, s}]; ok {
		return v
	}
	return failed(commonClassErrors[s])
}

// answer is a status word after an instruction.
type answer struct {
	ins byte
	sw  Status
}

var afterInstruction = map[answer]verdict{
	{0x20, 0x6984}: failed("the PIN is blocked or disabled"),
	{0x70, 0x6200}: failed("warning: the logical channel was closed already"),
	{0x82, 0x6300}: failed("authentication failed: the card rejects the cryptogram"),
	{0xA2, 0x6282}: failed("warning: the search found no match, or the end came before Le bytes were read"),
	{0xA4, 0x6283}: failed("warning: the selected file is deactivated, or the application or card is blocked"),
	{0xA4, 0x6999}: failed("the applet refused to be selected"),
	{0xA4, 0x6A81}: failed("function not supported, or the card is blocked"),
	{0xA8, 0x6984}: failed("the payment application asks for another interface"),
	{0xA8, 0x6985}: failed("the payment application cannot be used for this transaction"),
	{0xA8, 0x6986}: failed("command not allowed: a phone may want its owner's confirmation first"),
	{0xAE, 0x6985}: failed("conditions of use not satisfied: no cryptogram is due at this step"),
	{0xCB, 0x62F1}: succeeded("success, and the next RETRIEVE DATA has more"),
	{0xDB, 0x63F1}: succeeded("success, and the card expects another SET DATA"),
	{0xE4, 0x6985}: failed("conditions of use not satisfied: the object may still be in use"),
	{0xE6, 0x6A84}: failed("not enough memory on the card"),
	{0xE8, 0x6A84}: failed("not enough memory on the card"),
	{0xF2, 0x6310}: succeeded("success, and GET STATUS for the next occurrence has more"),
}

var commonClassErrors = map[Status]string{
	0x62F1: "warning: more data is available",
	0x62F2: "warning: more data is available, and a SIM toolkit command waits",
	0x62F3: "warning: response data is available",
	0x6310: "warning: more data is available",
	0x63F1: "warning: more data is expected",
	0x63F2: "warning: more data is expected, and a SIM toolkit command waits",
	0x6989: "command not allowed: a secure channel is needed",
	0x9300: toolkitBusy,
	0x9484: "the key's algorithm is not supported",
	0x9485: "wrong key check value",
	0x9850: "INCREASE would pass the maximum",
	0x9862: "authentication failed, as with a wrong MAC",
	0x9863: "the security session has expired",
	0x9864: "the security context is not supported, or the suspension time is too long",
	0x9865: "authentication failed: the key is not fresh",
	0x9866: "authentication failed: the card has no room for the key",
	0x9867: "authentication failed: the file of MBMS user keys has no room",
}
