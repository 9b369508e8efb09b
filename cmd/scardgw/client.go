package main

import (
	"cmp"
	"context"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"scardgw/internal/cli/remote"
)

// clientFlags are the flags of every command that talks to a gateway.
type clientFlags struct {
	remote.Options
	json bool
}

func addClientFlags(cmd *cobra.Command) *clientFlags {
	c := &clientFlags{}
	f := cmd.Flags()
	f.StringVar(&c.Addr, "addr", remote.DefaultAddr, "the gateway's `HOST:PORT`")
	f.DurationVar(&c.Timeout, "timeout", remote.DefaultTimeout, "how long to wait for each reply")
	f.BoolVar(&c.json, "json", false, "print one JSON document, for a failure too")
	f.BoolVar(&c.TLS, "tls", false, "connect with TLS; any other --tls-* flag implies it")
	f.StringVar(&c.CAFile, "tls-ca", "", "trust the authorities in this PEM `FILE` instead of the system's")
	f.StringVar(&c.CertFile, "tls-cert", "", "present the client certificate in this PEM `FILE`")
	f.StringVar(&c.KeyFile, "tls-key", "", "the client certificate's key `FILE`, unless --tls-cert holds it")
	f.StringVar(&c.ServerName, "tls-server-name", "", "expect this `NAME` in the gateway's certificate instead of the host")
	for _, name := range []string{"addr", "timeout", "tls-server-name"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	return c
}

// withCard connects, calls use, and releases the card however that ends.
func (c *clientFlags) withCard(ctx context.Context, use func(context.Context, *remote.Session) error) error {
	// By default a closed pipe would kill the program, and leave the card held.
	signal.Ignore(syscall.SIGPIPE)
	session, err := remote.Dial(ctx, c.Options)
	if err != nil {
		return err
	}
	err = use(ctx, session)
	return cmp.Or(err, session.Close())
}
