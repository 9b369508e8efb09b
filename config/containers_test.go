package config_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func variables(prefix, pairs string) input {
	in := input{env: map[string]string{}}
	for pair := range strings.FieldsSeq(pairs) {
		name, value, _ := strings.Cut(pair, "=")
		in.env[prefix+name] = value
	}
	return in
}

func TestVariablesOfKubernetesAndDockerChangeNothing(t *testing.T) {
	want := input{}.must(t)
	for service, prefix := range map[string]string{
		"scardgw": "SCARDGW_", "scardgw-metrics": "SCARDGW_METRICS_", "scardgw_1": "SCARDGW_1_", "scardgw-appl": "SCARDGW_APPL_",
	} {
		t.Run(service, func(t *testing.T) {
			assert.Equal(t, want, variables(prefix, `
				SERVICE_HOST=10.0.0.11 SERVICE_PORT=9100 SERVICE_PORT_S_CARD=9100 PORT=tcp://10.0.0.11:9100
				PORT_9100_TCP=tcp://10.0.0.11:9100 PORT_9100_TCP_PROTO=tcp PORT_9100_TCP_PORT=9100 PORT_9100_TCP_ADDR=10.0.0.11
				PORT_4201_UDP=udp://[fd00::b]:4201 PORT_9100_TCP_START=tcp://10.0.0.11:9100 PORT_9100_TCP_PORT_END=9101
				ENV_SCARDGW_READER=pcsc: ENV_LANG=C NAME=/till/`+service).must(t))
		})
	}
}

func TestSettingsBesideThoseOfKubernetes(t *testing.T) {
	assert.Equal(t, "/shop/desk", variables("SCARDGW_", "SERVICE_HOST=10.0.0.11 NAME=/shop/desk").must(t).Readers[0].Name)
	for _, mistake := range []string{"PORT=9100", "METRICS_PORT=9101", "SERIAL_PORT=COM3", "LISTNE=tcp://:9100", "ENV_READER=sim", "READER_NAME=desk", "SERVICE=x"} {
		t.Run(mistake, func(t *testing.T) {
			_, err := variables("SCARDGW_", mistake).load(t)
			assert.ErrorContains(t, err, "unknown variable")
		})
	}
}
