// Package stream splits a client's bytes into card lines, questions and print jobs.
//
// Two mistakes must not happen: a PIN must not reach the printer, and bytes of a
// print job must not reach the card. The package is not told which language the
// printer speaks, and no physical printer has confirmed the tables below.
//
// # The parts
//
// A [Scanner] passes the bytes through four parts:
//
//	encoding  decodes a script of card lines that was saved as UTF-16
//	tracker   follows CPCL, ZPL, ESC/POS, PJL and Zebra's JSON just far enough to
//	          know where a job ends, and stops where a printer expects a command
//	parser    says whether a card line or a question stands at such a place
//	masker    hides card data in whatever goes to the printer
//
// A new question is a case in questions.go, and a new escape sequence is a row in forms.go.
//
// # Where an S-CARD line is a command
//
// It is one at the start of a line, also between the lines of a label or a ZPL
// format. Blanks, a byte-order mark and control bytes before it make no
// difference. It always needs its "! U1". It is also one straight after:
//
//   - ^XZ, or a ZPL ~ command that no text came before
//   - a question or a payload
//   - a whole JSON object that no text came before
//   - a form feed, bell, backspace or cancel in line-print text
//   - ESC and one more byte, as in CPCL's ESC V; CPCL's ESC J R U,
//     ESC J W accNVMU, ESC } R 1 and ESC } W 1 n; PJL's ESC %-12345X
//   - an ESC, GS, FS or DLE sequence of ESC/POS with its parameters, or without
//     them if it has no payload
//
// After any other text it stays text. Outside a label, a format and a payload the
// scanner then emits [Embedded], as it does for a label's PRINT with no line end.
//
// # Where everything is data
//
// A text block ends with its end mark, or with [Scanner.EndTextBlock]:
//
//	ML, MULTILINE                 ENDML or ENDMULTILINE
//	QR, PDF-417, MAXICODE,        ENDQR, ENDPDF, ENDMAXICODE, ENDDATAMATRIX,
//	DATAMATRIX, AZTEC barcodes    ENDAZTEC or one of those of ML
//	! DF                          a PRINT or END line
//	^FD, ^FV, ^FX                 the next ^
//	^DF                           ^XZ
//	GS k up to kind 6             a NUL
//	a JSON string                 its quote, or a control byte such as a line end
//
// The rest of a CPCL line, such as TEXT or "! U1 setvar", ends only at its line end.
// A payload ends only with its last byte, or with [Scanner.Silence]:
//
//	CG, VCG and their long names  width × height bytes
//	PCX x y                       the image's end
//	! CISDFCRC16, ! CISDFRCRC16   the stated size
//	^GF and ~DY in format B or C  the stated size
//	{}--MARK, the SDK's upload    CRLF and --MARK--
//	ESC *, GS v 0, GS Q 0, GS *   the image's size
//	ESC (, GS (, FS (, GS 8 L     the stated size
//	GS k from kind 65, FS g 1     the stated size
//	GS D                          the size in the BMP file
//	ESC &, FS q                   each character's or logo's size
//
// The bytes 1E, 10 and 1F, which Zebra's SDK writes, count as ^, ~ and the comma.
// So do the characters that ^CC, ^CT and ^CD set in the same stream.
//
// Other binary formats, such as firmware, PCL or EPL graphics, are not known. Their
// bytes may pass for a command, or for the header of a payload that hides one.
//
// # Questions
//
// A question may stand wherever a command may. One that starts with ^, ~ or a
// control byte may also follow line-print text. Those on the right can occur by
// chance, so they have MayBeData and leave the Progress as it was. The others end
// line-print text.
//
//	CPCL     getvar, VERSION, CHECKSUM, DIR, TYPE and    ESC h, ESC v, and
//	         MCR-QUERY, after ! U1 or alone in a         between jobs ESC i
//	         ! UTILITIES session; ! U1 MCR t
//	JSON     {} and an object whose values are null
//	ZPL      a format of nothing but ^HF, ^HG, ^HH,      ~HB, ~HD, ~HI, ~HM,
//	         ^HT, ^HW, ^HY and ^HZ                       ~HQxx, ~HS, ~HU
//	EPL                                                  ^ee
//	ESC/POS                                              DLE EOT n, GS r n, GS I n,
//	                                                     ESC u n, ESC v
//	PJL      INFO, INQUIRE, DINQUIRE and ECHO, with
//	         the wrapping before them
//
// A question is held back until it is whole. One that is longer than 4 KiB, or that
// [Scanner.Release] interrupts, goes on as [Data].
//
// A [Request] is a JSON command with a value, an MCR with options that the printer
// remembers, or the end of any other ZPL format that holds one of those ^H
// commands, ^HV, ^HL or ^HR.
//
// # Masking
//
// Wherever S-CARD and then CT_DATA stand in one line of the printer's bytes, each
// hex digit after the APDU's fifth byte becomes "*", up to the end of the line, the
// ZPL field or the quoted string. If the first number could be the APDU's start as
// well as its length, it counts as the APDU's.
package stream
