package config_test

import "testing"

func TestDiscoveryIsIPv4Only(t *testing.T) {
	run(t, map[string]refusal{
		"IPv6":          {args("--discovery-listen=[::1]:4201"), "apps search over IPv4 only; use :4201"},
		"IPv6 wildcard": {args("--discovery-listen=[::]:4201"), "apps search over IPv4 only"},
		"a TCP port":    {args("--discovery-listen=127.0.0.1:9100"), ""},
	})
}
