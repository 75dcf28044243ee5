package strawsproto_test

import (
	"context"
	"fmt"
	"log"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/drawstraws/straws"
	"github.com/drawstraws/straws/strawsproto"
)

func options() straws.Options {
	client, err := straws.New(straws.Config{Store: straws.NewMemoryStore(straws.MemoryConfig{}), StrictValues: true})
	if err != nil {
		log.Fatal(err)
	}
	return straws.Options{Client: client, Codec: strawsproto.Codec()}
}

func ExampleCodec() {
	opts := options() // with Codec: strawsproto.Codec()
	defer opts.Client.Close()
	name, err := straws.Cache(context.Background(), "name:7", func(context.Context) (*wrapperspb.StringValue, error) {
		return wrapperspb.String("Oak table"), nil
	}, opts)
	fmt.Println(name.GetValue(), err)
	// Output: Oak table <nil>
}

func roundTrip[T any](t *testing.T, value T) (T, error) {
	opts := options()
	defer opts.Client.Close()
	if err := straws.Set(t.Context(), "k", value, opts); err != nil {
		return value, err
	}
	got, _, err := straws.Peek[T](t.Context(), "k", opts)
	return got, err
}

func TestOneofsAndUnknownFieldsSurviveInSlicesAndMaps(t *testing.T) {
	message := structpb.NewListValue(&structpb.ListValue{Values: []*structpb.Value{structpb.NewBoolValue(false)}})
	message.ProtoReflect().SetUnknown(protowire.AppendVarint(protowire.AppendTag(nil, 99, protowire.VarintType), 7))
	got, err := roundTrip(t, map[string]map[int8][]*structpb.Value{"a": {-3: {message, nil, {}}, 0: {}, 1: nil}, "": nil})
	if err != nil {
		t.Fatal(err)
	}
	list := got["a"][-3]
	if len(got) != 2 || len(list) != 3 || !proto.Equal(list[0], message) || list[1] != nil || list[2] == nil || got["a"][0] == nil || got["a"][1] != nil {
		t.Errorf("got %v", got)
	}
}

func TestWhatIsNoMessageIsRefusedByName(t *testing.T) {
	_, plain := roundTrip(t, []string{"a"})
	_, abstract := roundTrip[proto.Message](t, wrapperspb.Bool(true))
	_, keyed := roundTrip(t, map[float64]*structpb.Value{})
	for want, err := range map[string]error{"string is not one": plain, "ProtoMessage is not one": abstract, "not float64": keyed} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("error = %v, want one with %q", err, want)
		}
	}
}

func TestFieldsBesideAnEmbeddedMessageAreNotLostInSilence(t *testing.T) {
	type owned struct {
		wrapperspb.StringValue
		Owner string
	}
	if _, err := roundTrip(t, []*owned{{Owner: "ann"}}); err == nil || !strings.Contains(err.Error(), "[].Owner") {
		t.Errorf("error = %v, want one that names the field", err)
	}
}

func TestNoPartOfAValueDecodes(t *testing.T) {
	codec := strawsproto.Codec()
	data, err := codec.Marshal(&map[string][]*wrapperspb.StringValue{"key": {wrapperspb.String("value")}})
	if err != nil {
		t.Fatal(err)
	}
	damaged := [][]byte{append(slices.Clone(data), 0), {0xff, 0xff, 0xff, 0xff, 0x7f}}
	for n := range data {
		damaged = append(damaged, data[:n])
	}
	for _, data := range damaged {
		if codec.Unmarshal(data, new(map[string][]*wrapperspb.StringValue)) == nil {
			t.Errorf("%x was accepted", data)
		}
	}
}
