package library

const libraryPath = "/System/Library/Frameworks/PCSC.framework/PCSC"

type dword uint32
