// Package stream splits a client's bytes into card lines, queries and print data.
//
// Two mistakes must not happen: a card line, which may hold a PIN, must not go to
// the printer, and bytes of a print job must not go to the card. So the scanner
// follows CPCL, ZPL, ESC/POS, PJL and Zebra's JSON just far enough to know where a
// printer would expect a new command. It is not told which of them the printer
// speaks, and no physical printer has confirmed the tables below.
//
// # Where an S-CARD line is a command
//
// It is one at the start of a line, also between the lines of a label or a ZPL
// format. Blanks, a byte-order mark and control bytes before it make no
// difference. It always needs its "! U1". It is also one straight after:
//
//   - ^XZ, or a ZPL ~ command that no text came before
//   - a counted payload
//   - a whole JSON object that no text came before
//   - a form feed, bell, backspace or cancel in line-print text
//   - ESC and one more byte, as in CPCL's ESC h and ESC V; CPCL's ESC J R U,
//     ESC J W accNVMU, ESC } R 1 and ESC } W 1 n; PJL's ESC %-12345X
//   - an ESC, GS, FS or DLE sequence of ESC/POS with its parameters, or without
//     them if it has no payload (see fixedForms)
//
// After any other text it stays text. Outside a label, a format and a payload the
// scanner then emits [Embedded], as it does for a label's PRINT with no line end.
//
// # Where it is only data
//
// Text ends with its end mark, or with [Scanner.EndTextBlock]:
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
// A counted payload ends only with its last byte, or with [Scanner.Silence]:
//
//	CG, VCG and their long names  width × height bytes
//	PCX x y                       the image's end
//	! CISDFCRC16, ! CISDFRCRC16   the stated size
//	^GF and ~DY in format B or C  the stated size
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
// # Queries
//
// ESC h, a "! U1 getvar" line and a JSON command such as {}{"a":null} may stand
// wherever a command may. The last two are held back until they are whole, so that
// the gateway can answer in the printer's place. One that is longer than 4 KiB, or
// that [Scanner.Release] interrupts, goes on as [Data].
package stream
