package stream

import "time"

// Kind says what a token is.
type Kind uint8

// Only Data, Status, Query, Request and Trailer carry bytes for the printer.
const (
	// Data is print data. It is empty if only the Progress has changed.
	Data Kind = iota
	// Status is ESC h, the question for a status byte.
	Status
	// Command is an S-CARD line, without its line end.
	Command
	// Query is any other question. Bytes is for the printer, and Answer, if there
	// is one, is for the client if the printer cannot be reached.
	Query
	// Request is a job, or the end of one, that also has an answer, such as a JSON
	// command with a value. It has the fields of a Query.
	Request
	// Trailer is a line end, or PJL's wrapping, that follows a Status, a Query or
	// a Request. It is no job, and has no answer.
	Trailer
	// Answered is a question that the printer does not get. The client gets Answer.
	Answered
	// Embedded has no bytes. It says that an S-CARD line has stayed print data,
	// and was either masked or came after text that lacked its line end.
	Embedded
	// TooLong is an S-CARD line that has just passed scard.MaxLine.
	TooLong
	// Unterminated is an S-CARD line that the input ended in.
	Unterminated
	// Invalid is an S-CARD line that InvalidateLine or Damaged has touched.
	Invalid
	// Abandoned is half an S-CARD line that something else followed after a
	// silence. Its sender is gone, so it must get no reply.
	Abandoned
)

// Progress is how far a print job has come.
type Progress uint8

// The later a value, the more harm another client's bytes would do.
const (
	// Done is between jobs.
	Done Progress = iota
	// Text is in line-print text or other data that has no end mark.
	Text
	// Open is inside a label, a stored file or a payload.
	Open
)

// Token is a piece of a client's stream. Its Bytes are valid only during the
// call that delivers it; the other fields may be kept.
type Token struct {
	Kind     Kind
	Bytes    []byte
	Progress Progress // where the print job stands after this token
	// Answer is the gateway's own reply. It is nil if the gateway has none.
	Answer []byte
	// Shape finds the end of the printer's answer. It is nil if that has no known form.
	Shape Shape
	// Wait, if it is not zero, is how long the question lets the printer take, or EndsWait.
	Wait time.Duration
	// MayBeData says that the question is short enough to occur by chance in an
	// image. The Trailer of such a question has it too.
	MayBeData bool
	// Rewrite, if it is not nil, must be applied to the printer's reply, whole
	// or to each piece in order. It returns new bytes, in which the value of
	// appl.name is the gateway's. They may be empty.
	Rewrite func(reply []byte) []byte
}

// EndsWait is the Wait of a Request that has no answer, and cancels a question that has a Wait.
const EndsWait time.Duration = -1

// Shape is the form of one answer.
type Shape interface {
	// Starts reports whether the answer can begin with c. It changes nothing.
	Starts(c byte) bool
	// Take follows the next bytes. It returns how many belong to the answer, which
	// is all of them unless the answer is whole.
	Take(b []byte) (n int, isWhole bool)
}
