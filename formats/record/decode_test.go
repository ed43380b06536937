package record

import "testing"

func BenchmarkDecodeRow(b *testing.B) {
	image := func(qty int64) Row {
		return Row{{"id", IntValue(123456)}, {"name", TextValue("0123456789abcdef")}, {"qty", IntValue(qty)}, {"price", RealValue(2.25)},
			{"note", TextValue("0123456789abcdef0123456789abcdef01234567")}}
	}
	raw := encode(&Record{Type: TypeRow, Serial: 42, Time: noon, Label: Label{User: "bob"}, Area: "shop.db", Table: "item", Op: Update,
		Key: image(0)[:1], Before: image(7), After: image(70000)})
	var rec Record
	b.ReportAllocs()
	for b.Loop() {
		if err := raw.Decode(&rec); err != nil {
			b.Fatal(err)
		}
	}
}
